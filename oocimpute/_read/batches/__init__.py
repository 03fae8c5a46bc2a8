"""What all readers share: their options, the reading of cells, and the batches they give."""
