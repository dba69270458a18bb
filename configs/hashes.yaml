# The distinct images, by their perceptual hashes. The example data has 25.
input: data/posts.jsonl
columns: image.hash
metric: hamming
alpha: 4  # bits
