"""The run spec, its checks, and the stages that it asks for."""
