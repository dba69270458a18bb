# The distinct places among the last 100 rows, after every 50.
input: data/sightings.csv
columns: [lat, lon]
metric: haversine
alpha: 100  # metres
last_rows: 100
every: 50
