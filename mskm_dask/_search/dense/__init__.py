"""The look-ahead search for few centres, on a sample on the driver."""
