# For `neardistinct dedupe`: the first sighting of each place in each two hours, region by region.
input: data/sightings.csv
columns: [lat, lon]
metric: haversine
alpha: 100
key: region
time: time
within: 2h
top: 3
