"""The control room: a gateway from a served run to a page in the browser.

`room` follows the run, with its `telemetry` and its `story`. `orders` sends what an operator asks
for, `guard` decides who may ask, and `app` serves them and the files in `page/` over HTTP.
"""
