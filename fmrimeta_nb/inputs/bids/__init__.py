"""Folders in the Brain Imaging Data Structure, with or without fMRIPrep's derivatives."""
