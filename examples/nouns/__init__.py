"""The parts of wordnet_nouns.py: a hierarchy, its layout, the ways to train it, its scores and its picture."""
