"""The score of ``score="graph"``, which corrects the probabilities of a node by those of its neighbours."""
