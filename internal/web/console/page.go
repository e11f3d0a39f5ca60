package console

import (
	"embed"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/web/style"
)

//go:embed page
var files embed.FS

// scripts become one module, in this order, since the console has only one URL.
var scripts = []string{
	"dom.js", "format.js", "session.js", "router.js", "dialog.js", "chart.js",
	"forms.js", "changes.js", "customers.js", "license.js", "credits.js", "seats.js", "health.js", "overview.js", "main.js",
}

var page, contentPolicy = assemble()

func assemble() (html, policy string) {
	css, script := style.CSS+read("console.css"), read(scripts...)
	html = strings.NewReplacer("</style>", css+"</style>", "</script>", script+"</script>").Replace(read("page.html"))
	policy = "default-src 'none'; script-src " + style.Hash(script) + "; style-src " + style.Hash(css) +
		"; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
	return html, policy
}

func read(names ...string) string {
	var all strings.Builder
	for _, name := range names {
		text, err := files.ReadFile("page/" + name)
		if err != nil {
			panic(err) // the files are part of the program
		}
		all.Write(text)
	}
	return all.String()
}
