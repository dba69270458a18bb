# The distinct places of the last two hours, every half hour.
input: data/sightings.csv
columns: [lat, lon]
metric: haversine
alpha: 100  # metres
time: time
window: 2h
every: 30m
