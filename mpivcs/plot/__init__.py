"""One picture of a result. Only `page` imports matplotlib; the panels draw on the axes given."""
