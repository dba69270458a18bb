# The distinct places in a file, and five of them. The example data has 60.
input: data/sightings.csv
columns: [lat, lon]
metric: haversine
alpha: 100  # metres
sample: 5
