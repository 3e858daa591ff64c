"""A TimeGAN that learns ECG beats, watched and stopped by mmd-monitor. Start reading at train.py."""
