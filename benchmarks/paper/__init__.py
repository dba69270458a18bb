"""The experiments of Chen and Zhang (PODS 2018, section 6) on our sketches, and those that it left out."""
