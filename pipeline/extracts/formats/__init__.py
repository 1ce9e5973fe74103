"""One reader for each format. Each gives columns of text."""
