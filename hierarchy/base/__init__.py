"""What every layer above shares.

Start with `checks`, which words the errors about users' input; `matrices` and `files` do the same
for matrices and files. `frozen`, `up`, `units` and `display` are small parts of the model objects.
`lifetimes` and `events` describe times and transitions, for plants and for elements alike, and
`laws` turns any time into a table to draw from; a `fitted` one came from a log. `extras` names a
missing package. `shifts` are read by `shift_text`, and laid out as a `rota`
on a plant's `calendar` of `dates`.
"""
