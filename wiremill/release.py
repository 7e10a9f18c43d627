"""The version of this release. Fingerprints hold it, so each release needs one of its own."""

VERSION = "0.3.0"
