"""Colours and fonts, for the plots and the stylesheet alike. The colours stay apart for colour-blind readers."""

INK = "#1b2430"
MUTED = "#5a6472"
RULE = "#cfd5dc"
WASH = "#f1f4f7"
ACCENT = "#1f4e79"
BAND = "#c5d7e8"
ALERT = "#a63a00"
ALERT_WASH = "#fbefe6"
FONTS = "'Noto Sans', 'Liberation Sans', Arial, 'DejaVu Sans', sans-serif"

# For stylesheets: `palette.ink` in a report's, and `var(--ink)` in the web pages'.
BY_NAME = {
    "ink": INK,
    "muted": MUTED,
    "rule": RULE,
    "wash": WASH,
    "accent": ACCENT,
    "band": BAND,
    "alert": ALERT,
    "alert_wash": ALERT_WASH,
    "fonts": FONTS,
}
