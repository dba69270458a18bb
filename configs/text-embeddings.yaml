# The distinct stories among reworded headlines, by meaning. The example data has 12.
# Needs the extra `text`. The first run downloads the model, about 90 MB.
input: ../examples/headlines.csv
columns: headline
embed: all-MiniLM-L6-v2
alpha: 0.45  # 1 - cosine
sample: 5
