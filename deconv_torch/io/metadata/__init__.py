"""What headers and attributes say about an image, to and from ``ImageFile.metadata``."""
