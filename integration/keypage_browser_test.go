package integration

import (
	"context"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
)

// lookAtKeyPage checks that the page fits a desktop and a phone. It saves
// pictures in the directory TOLLGATE_SCREENSHOTS, if that is set.
func lookAtKeyPage(tab context.Context, t *testing.T, name string) {
	t.Helper()
	for device, width := range map[string]int64{"desktop": 1100, "phone": 360} {
		check(t, chromedp.Do(tab, chromedp.EmulateViewport(width, 700)))
		fits := must(chromedp.Run(tab, chromedp.Evaluate[bool](`document.documentElement.scrollWidth <= innerWidth`)))
		equal(t, name+" fits a "+device, fits, true)
		if dir := os.Getenv("TOLLGATE_SCREENSHOTS"); dir != "" {
			picture := must(chromedp.Run(tab, chromedp.FullScreenshot(100)))
			check(t, os.WriteFile(filepath.Join(dir, "key-"+name+"-"+device+".png"), picture, 0o600))
		}
	}
}

func TestKeyPageInChromium(t *testing.T) {
	t.Parallel()
	tab := newBrowser(t)
	g := start(t, setup{site: "log\nlicense {\nKEYSAT\nfrom cookie lic\nkey_page {\nbuy_url https://shop.example/buy\n}\n}\nreverse_proxy UPSTREAM"})
	lic := issue()
	expired := issueWith(issuerKey, keysat.Terms{ExpiresAt: time.Now().Add(-30 * time.Minute)})
	site, target := "http://"+g.address, "/reports/a%20b?year=2026&q=%22x%22"
	read := func(script string) (value string) { // a script fails while a page loads
		eventually(t, script+" runs", func() bool {
			var err error
			value, err = chromedp.Run(tab, chromedp.Evaluate[string](script))
			return err == nil
		})
		return value
	}
	submit := func(key, then string) {
		read(`document.getElementById("key").value = ` + strconv.Quote(key) + `; setTimeout(() => document.getElementById("continue").click()); ""`)
		read(`document.readyState == "complete" ? document.querySelector("` + then + `").tagName : null.wait`)
	}

	check(t, chromedp.Do(tab, chromedp.Navigate(site+target)))
	equal(t, "title", read(`document.title`), "Enter your license key")
	equal(t, "label", read(`document.getElementById("key").labels[0].innerText`), "License key")
	equal(t, "link", read(`document.getElementById("buy").href`), "https://shop.example/buy")
	lookAtKeyPage(tab, t, "ask")
	read(`document.cookie = "session=own; path=/"`)

	submit(expired.key, "#problem")
	equal(t, "title", read(`document.title`), "This license has expired")
	equal(t, "the page holds the key", strings.Contains(read(`document.documentElement.outerHTML`), expired.key), false)
	lookAtKeyPage(tab, t, "refused")

	submit("> “"+lic.key[:40]+"\n>\u00a0"+lic.key[40:]+"”\n", "pre")
	equal(t, "address", read(`location.href`), site+target)
	equal(t, "cookies that scripts see", read(`document.cookie`), "session=own")
	const echo = `JSON.parse(document.querySelector("pre").textContent).Header`
	equal(t, "id", read(echo+`["X-License-Id"][0]`), lic.id)
	equal(t, "cookies at the upstream", read(echo+`.Cookie.join()`), "session=own")

	check(t, chromedp.Do(tab, chromedp.Navigate(site+"/.license/key")))
	equal(t, "button", read(`document.getElementById("sign-out").innerText`), "Sign out")
	read(`setTimeout(() => document.getElementById("sign-out").click()); ""`)
	eventually(t, "the browser is signed out", func() bool { return read(`document.title + location.pathname`) == "Enter your license key/" })
	g.keepsSecret(lic.key, expired.key, lic.key[40:])
}
