error: 12
