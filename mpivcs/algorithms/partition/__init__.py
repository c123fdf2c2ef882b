"""The paper's steps: Voronoi sets of columns, and the merge of a selection from each."""
