package integration

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
)

const consoleToken = "the-token-of-the-console"

func consoleSetup() setup {
	return setup{site: "license {\nKEYSAT\nquota 50 month\n}\nlicense_console /ops/console* {\ntoken " + consoleToken + "\n}\nreverse_proxy UPSTREAM"}
}

func (g *gateway) console(token, body string) *reply {
	return g.do(g.request(http.MethodPost, "/ops/console", token, strings.NewReader(body)))
}

func TestConsoleAPI(t *testing.T) {
	t.Parallel()
	g := start(t, consoleSetup())
	lic := issue()
	revoke := `{"action":"revoke","license_id":"` + lic.id + `"}`
	for _, token := range []string{"", consoleToken + "x", lic.key} {
		g.console(token, revoke).is(401)
	}
	g.get("/", lic.key).passes()
	g.get("/", "").is(401)

	g.console(consoleToken, `{"action":"license","license_id":"`+lic.key+`"}`).is(400)
	g.console(consoleToken, `{"action":"drop"}`).is(400)
	g.console(consoleToken, `{"action":"overview","range":"year"}`).is(400)
	g.console(consoleToken, `{"action":"`+strings.Repeat("x", 5000)+`"}`).is(400)
	g.do(g.request(http.MethodDelete, "/ops/console", consoleToken, nil)).is(405)

	g.reload(setup{site: consoleSetup().site + "\nheader X-Reloaded yes"})
	equal(t, "the chart outlasts a reload", strings.Contains(g.console(consoleToken, `{"action":"overview","range":"day"}`).is(200).body, `"allowed":1`), true)

	g.console(consoleToken, revoke).is(200)
	g.get("/", lic.key).is(403)
	equal(t, "the origin is recorded", strings.Contains(g.cli("license", "revoke", "--list", "--address", g.admin()), "console"), true)
	g.keepsSecret(lic.key)
	equal(t, "mentions of the token in the log", g.log.count(consoleToken), 0)
}

// TestConsoleInBrowser saves screenshots to the directory in CONSOLE_SCREENSHOTS, if it is set.
func TestConsoleInBrowser(t *testing.T) {
	t.Parallel()
	tab := newBrowser(t)
	g := start(t, consoleSetup())
	var licenses []license
	for i, requests := range []int{58, 43, 24, 9} {
		lic := issueWith(issuerKey, keysat.Terms{ExpiresAt: time.Now().AddDate(0, 0, 93-30*i)})
		licenses = append(licenses, lic)
		for range requests {
			g.get("/", lic.key)
		}
		g.get("/", "")
	}
	run := func(actions ...chromedp.Action[chromedp.Void]) { t.Helper(); check(t, chromedp.Do(tab, actions...)) }
	shows := func(selector, want string) {
		t.Helper()
		eventually(t, selector+" shows "+want, func() bool {
			text := must(chromedp.Run(tab, chromedp.Evaluate[string](fmt.Sprintf("document.querySelector(%q)?.innerText ?? ''", selector))))
			return strings.Contains(text, want)
		})
	}
	eventually(t, "the lists are filled", func() bool {
		return strings.Contains(g.console(consoleToken, `{"action":"overview"}`).body, licenses[3].id)
	})

	run(chromedp.Navigate("http://"+g.address+"/ops/console/"), chromedp.SendKeys("#token", "wrong\r"))
	shows("#problem", "not the console's token")
	run(chromedp.SendKeys("#token", consoleToken+"\r"))
	shows("#allowed", "126")
	shows("#denied", "12")
	shows("#reasons li", "USAGE_LIMIT_EXCEEDED")
	shows("#fullest li", licenses[0].id)
	shows("#fullest li", "100% of 50")
	shows("#expiring li", licenses[3].id)
	shows("#health", "Usage store")
	consoleFits(t, tab, "overview")

	run(chromedp.SendKeys("input#query", strings.ToUpper(licenses[1].id)+"\r"))
	shows("#usage", "43 units in 30 days")
	run(chromedp.Evaluate[chromedp.Void]("window.confirm = () => true; undefined"), chromedp.Click("button#revoke"))
	shows("#revoked", "1")
	g.get("/", licenses[1].key).is(403)
	consoleFits(t, tab, "license")
	run(chromedp.Click("button#restore"))
	shows("#standing", "not revoked")
	g.get("/", licenses[1].key).passes()

	run(chromedp.SetValue("input#query", "<b>x</b>"), chromedp.SendKeys("input#query", "\r"))
	shows("#problem", "not a license id")
	run(chromedp.Evaluate[chromedp.Void](`clearTimeout(timer); turns.overview++;
		list("fullest", [{license_id: "<b>bold</b>"}], "", (l) => [link(l)])`))
	shows("#fullest", "<b>bold</b>")
}

// consoleFits checks that the page needs no sideways scrolling on a desktop or a phone.
func consoleFits(t *testing.T, tab context.Context, name string) {
	t.Helper()
	for _, width := range []int64{1100, 360} {
		check(t, chromedp.Do(tab, chromedp.EmulateViewport(width, 700)))
		fits := must(chromedp.Run(tab, chromedp.Evaluate[bool]("document.documentElement.scrollWidth <= innerWidth")))
		equal(t, fmt.Sprint(name, " fits in ", width), fits, true)
		if dir := os.Getenv("CONSOLE_SCREENSHOTS"); dir != "" {
			png := must(chromedp.Run(tab, chromedp.FullScreenshot(100)))
			check(t, os.WriteFile(filepath.Join(dir, fmt.Sprint(name, width, ".png")), png, 0o600))
		}
	}
}

// Caddy takes {file.NAME} in a site for a part of the request's path.
func TestATokenInAFileWithAPlainName(t *testing.T) {
	t.Parallel()
	g := prepare(t, consoleSetup())
	g.edit("Caddyfile", consoleToken, "{file.token}")
	g.fails("{file.token} is empty or cannot be read", "validate", "--config", "Caddyfile")
	g.write("token", consoleToken+"\n")
	g.run()
	const overview = `{"action":"overview","range":"day"}`
	g.console("{http.request.uri.path.file.token}", overview).is(401)
	g.console(consoleToken, overview).is(200)
}
