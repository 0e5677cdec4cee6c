error: 16
