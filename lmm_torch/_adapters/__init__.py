"""Make anyone's dataset and anyone's net look like ours."""
