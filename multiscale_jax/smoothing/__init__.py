"""The largest of many smooth losses by way of their softmax, with no matrix in the unknowns."""
