error: 13
