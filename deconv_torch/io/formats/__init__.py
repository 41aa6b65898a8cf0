"""A codec for each kind of image file. `table` lists them, and imports one when a file needs it."""
