"""What every fit answers: function posteriors, summaries, saving."""
