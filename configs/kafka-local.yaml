# Distinct earthquake sites in a sliding window, from Kafka, on this machine.
# `scripts/stream-demo --serve` starts a broker at this address and feeds it.
input: kafka://127.0.0.1:9092/quakes
columns: [latitude, longitude]
metric: haversine
alpha: 3000 # metres
time: time
window: 72h
every: 12h
max_delay: 1h
