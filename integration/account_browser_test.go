package integration

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"
	"github.com/tollgate-gateway/tollgate/internal/util/smtptest"
)

// lookAtAccount checks that the page fits a phone and a desktop. It saves
// pictures in the directory TOLLGATE_SCREENSHOTS, if that is set.
func (p *consolePage) lookAtAccount(name string) {
	p.t.Helper()
	for _, width := range []int64{340, 1100} {
		p.do(chromedp.EmulateViewport(width, 800))
		equal(p.t, fmt.Sprint(name, " fits in ", width), p.eval("document.documentElement.scrollWidth <= innerWidth"), "true")
		if dir := os.Getenv("TOLLGATE_SCREENSHOTS"); dir != "" {
			picture := must(chromedp.Run(p.tab, chromedp.FullScreenshot(100)))
			check(p.t, os.WriteFile(filepath.Join(dir, fmt.Sprintf("account-%s-%d.png", name, width)), picture, 0o600))
		}
	}
}

// otherSite serves a page on localhost, which is another site than 127.0.0.1. Its #go leads to target by a redirect.
func otherSite(t *testing.T, target string) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/go" {
			http.Redirect(w, r, target, http.StatusSeeOther)
			return
		}
		fmt.Fprintf(w, `<!doctype html><a id="go" href="/go">Go</a><form method="post" action=%q><button id="post" name="action" value="sign_out">Post</button></form>`, target)
	}))
	t.Cleanup(server.Close)
	return strings.Replace(server.URL, "127.0.0.1", "localhost", 1)
}

func TestAccountPageInChromium(t *testing.T) {
	t.Parallel()
	tab, mail := newBrowser(t), smtptest.Start(t, smtptest.Options{})
	fake, site := accountShop(t)
	g := start(t, setup{app: "smtp " + mail.URL + " {\nfrom billing@example.com\n}", site: site})
	p, account := newConsolePage(tab, g), "http://"+g.address+"/account"
	text := func(selector string) string { return p.eval(element(selector) + ".textContent") }

	// The buyer comes back before the payment has cleared.
	checkout := fake.OpenCheckout(stripetest.Order{Price: "price_pro", Email: "ada@example.com", Name: "Ada Lovelace"})
	p.do(chromedp.Navigate(otherSite(t, account+"?checkout="+checkout.ID)))
	p.click("#go")
	p.shows("h1", "Waiting for your payment")
	p.until(`location.search == "?wait=1"`)
	p.lookAtAccount("wait")
	checkout.Complete()
	p.shows("#fresh", "Your new key")
	first := text("#new-key")
	equal(t, "the address", p.eval("location.href"), account)
	equal(t, "cookies that scripts see", p.eval("document.cookie"), "")
	p.click("#copy-key")
	p.shows("#copy-key + span", "Copied")
	p.lookAtAccount("welcome")
	id := g.get("/", first).passes().Header.Get("X-License-Id")

	vendor{g}.on(id, "credit", `"units":5`).is(200)
	for range 29 {
		g.get("/", first).passes()
	}
	p.do(chromedp.Reload())
	p.shows("#usage", "30 of 20 units used", "5 paid from credits", "5 as extra usage")
	p.lacks("#fresh")

	p.click("#portal")
	p.shows("#customer", checkout.Customer())
	p.click("#return")
	p.shows("#state", "Active")

	// A key is replaced with the keyboard alone.
	p.eval(element(".rotate summary") + ".focus()")
	p.do(chromedp.KeyEvent(kb.Enter), chromedp.KeyEvent(kb.Tab), chromedp.KeyEvent("A"))
	p.until(`document.activeElement.value == "0"`)
	p.lookAtAccount("rotate")
	p.do(chromedp.KeyEvent(kb.Tab), chromedp.KeyEvent(kb.Enter))
	p.shows("#fresh", "Your new key")
	second := text("#new-key")
	g.get("/", second).passes()
	g.get("/", first).denied(403, "LICENSE_REVOKED")
	p.do(chromedp.Reload())
	p.shows("#keys", "Revoked keys")
	p.lacks("#fresh")

	p.do(chromedp.Navigate(otherSite(t, account)))
	p.click("#post")
	p.shows("#text", "from another site")
	p.click("main a")
	p.click("#sign-out")
	p.shows("#notice", "signed out")
	p.lookAtAccount("sign-in")

	p.fill("#key", second)
	p.click("#use-key")
	p.shows("#usage", "31 of 20")
	p.lacks("#keys")
	p.lookAtAccount("key")

	p.fill("#email", "ada@example.com")
	p.click("#mail-link")
	p.shows("#notice", "on its way")
	link := mail.Wait("ada@example.com", "sign-in link").Links()[0]
	scanner := g.visitAccount()
	scanner.get("?link=" + linkToken(link)).is(200)
	equal(t, "the scanner's cookies", len(scanner.cookies), 0)

	// The rest needs no script.
	p.do(chromedp.Navigate(otherSite(t, link)))
	must(chromedp.Call(tab, emulation.SetScriptExecutionDisabled, emulation.SetScriptExecutionDisabledParams{Value: true}))
	p.click("#go")
	p.shows("#use-link", "Sign in")
	p.lookAtAccount("link")
	p.click("#use-link")
	p.shows("#license", "Ada Lovelace")
	p.fill("#key-name", "our website")
	p.click("#add-key")
	p.shows("#keys", "our website")
	equal(t, "Copy is offered without scripts", p.eval(element("#copy-key")+".checkVisibility()"), "false")
	third := text("#new-key")
	g.get("/", third).passes()
	p.click("#keys li:last-child .revoke summary")
	p.click("#keys li:last-child .revoke button")
	p.shows("#notice", "revoked")
	g.get("/", third).denied(403, "LICENSE_REVOKED")
	g.terminate()
	g.keepsSecret(checkout.ID, linkToken(link), first, second, third)
}

func TestConsoleShowsBillingAndMakesALink(t *testing.T) {
	t.Parallel()
	tab := newBrowser(t)
	fake, site := accountShop(t)
	g := start(t, setup{site: strings.TrimSuffix(site, "reverse_proxy UPSTREAM") + "\n" + consoleSite})
	fake.AddEndpoint(stripetest.Endpoint{URL: "http://" + g.address + "/stripe"})
	checkout := fake.Checkout(stripetest.Order{Price: "price_pro", Email: "ada@example.com"})
	key := g.visitAccount().get("?checkout=" + checkout.ID).shown("new-key")
	id := g.get("/", key).passes().Header.Get("X-License-Id")
	checkout.Payment().Dispute()
	fake.MustDeliver()
	eventually(t, "the dispute suspends the license", func() bool { return g.get("/", key).status == 403 })

	p := openConsole(tab, g)
	p.openLicense(id)
	p.shows("#standing", "On hold", "a payment is disputed")
	p.shows("#billing", "Test mode", "active", checkout.Customer())
	p.shows("#term-entitlements", "From Stripe")
	p.lookAtAccount("console")
	p.click("#edit-terms")
	equal(t, "the plan in the form", p.eval(element("#field-plan")+".value"), "pro")
	p.click("#cancel")
	p.click("#make-link")
	p.click("#confirm")
	p.shows("dialog", "The link is ready")
	g.visitAccount().useLink(p.eval(element("#new-link") + ".value")).is(303)
	p.click("#done")
	p.click("#waive")
	p.confirm()
	g.get("/", key).passes()
}
