# The distinct places of each region in each hour.
input: data/sightings.csv
columns: [lat, lon]
metric: haversine
alpha: 100  # metres
key: region
time: time
window: 1h
