# The distinct embeddings in a list column. The example data has 25.
input: data/posts.jsonl
columns: vector
metric: cosine
alpha: 0.05
