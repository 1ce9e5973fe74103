"""Finding an input, unpacking it and cutting it into buffers of whole rows."""
