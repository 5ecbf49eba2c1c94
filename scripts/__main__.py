from scripts import options_page, signatures

for module in (signatures, options_page):
    module.FILE.write_text(module.text(), encoding="utf-8")
