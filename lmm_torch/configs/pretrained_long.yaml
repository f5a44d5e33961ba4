# Add this after configs/pretrained.yaml for half an hour on two cores, or minutes on a GPU.
# It is for pictures whose objects are a few pixels wide. For larger ones, set zoom to 1.
format_version: 2
model:
  net:
    init_args:
      stride: 32
      zoom: 2.0
data:
  batches_per_epoch: 100000
trainer:
  max_time: "00:00:25:00"
