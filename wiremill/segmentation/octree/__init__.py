"""What lets the watershed and agglomeration run chunk by chunk, with one exact result."""
