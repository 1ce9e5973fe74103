"""Finding an input, unpacking it and cutting it into chunks of whole rows."""
