"""From a module and its batches to the tensors of the sets layer. It knows nothing of Lightning."""
