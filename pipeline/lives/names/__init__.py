"""Names, postcodes and ids in the form in which deduplication compares them."""
