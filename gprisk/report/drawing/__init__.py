"""What is drawn of the findings. Only this room and `figures.py` load Matplotlib."""
