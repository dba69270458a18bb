# The distinct texts among re-posts. The example data has 25.
input: data/posts.jsonl
columns: text
metric: jaccard
alpha: 0.4
sample: 3
