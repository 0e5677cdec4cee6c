error: 15
