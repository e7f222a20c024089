"""Maps from an embedding to the space in which the kernel measures distance."""
