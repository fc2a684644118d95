"""A fitted model: predicting, pickling and publishing."""
