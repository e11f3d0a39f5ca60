package integration

import (
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/tollgate-gateway/tollgate/internal/util/redistest"
)

const inCookie = "KEYSAT\nfrom cookie lic\n"

func (v *surfer) signsIn(site, key string) {
	v.t.Helper()
	v.open(site + "/")
	v.enters(key)
	v.sees("Licensed page")
}

func (v *surfer) signsOut(site string) {
	v.t.Helper()
	v.open(site + "/.license/key")
	v.clicks("sign-out")
	v.sees("Enter your license key")
}

// opensStreams leaves the state of a WebSocket and an event stream in the page's variable "state".
func (v *surfer) opensStreams(site string) {
	v.t.Helper()
	v.open(site + "/")
	v.eval(`(window.socket = new WebSocket(location.origin.replace("http", "ws") + "/socket"), socket.onmessage = e => window.echo = e.data,
		window.events = new EventSource("/events"), events.onerror = () => events.close(), window.state = () => [socket.readyState, events.readyState])`)
	v.awaits("state()", "1,1")
}

func (v *surfer) keepsStreams() {
	v.t.Helper()
	v.eval(`socket.send("still here")`)
	v.awaits("window.echo", "still here")
	equal(v.t, "streams", v.eval("state()"), "1,1")
}

func TestSignOutLeavesNothingLicensed(t *testing.T) {
	t.Parallel()
	overBothSchemes(t, func(t *testing.T, v *surfer) {
		// With keep_session nothing is cleared, so the answers' own headers must do it.
		_, site := v.serve(setup{license: inCookie + "key_page {\nkeep_session\n}", upstream: newOldApplication(t)})
		lic, colleague := issue(), newSurfer(t, v.scheme)
		colleague.signsIn(site, lic.key)
		colleague.opensStreams(site)
		v.signsIn(site, lic.key)
		equal(t, "a secure context", v.eval("isSecureContext") == "true", v.scheme == "https")
		v.open(site + "/deep/login")
		other := v.newTab()
		other.opensStreams(site)
		equal(t, "a script's request", other.fetches("/report.txt", ""), "200")
		check(t, chromedp.Do(v.tab, chromedp.Navigate(site+"/static.html")))
		v.sees("Licensed page")

		v.signsOut(site)
		for v.eval("location.pathname") != "/static.html" {
			v.leaves("history.back()")
			equal(t, "the page after Back", v.eval("document.title"), "Enter your license key")
		}
		for _, path := range []string{"/static.html", "/report.txt"} {
			v.open(site + path)
			equal(t, path, v.eval("document.title"), "Enter your license key")
		}
		other.awaits("state()", "3,2")
		equal(t, "a script's request", other.fetches("/report.txt", ""), "401")
		colleague.keepsStreams()

		v.signsIn(site, issue().key)
		v.sees("sid=ada")
		equal(t, "the storage that keep_session keeps", v.eval("localStorage.token"), "ada")
	})
}

func TestSignOutEndsTheApplicationsSession(t *testing.T) {
	t.Parallel()
	overBothSchemes(t, func(t *testing.T, v *surfer) {
		app := newOldApplication(t)
		_, site := v.serve(setup{license: inCookie, upstream: app})
		ada, bob := issue(), issue()
		// A neighboring host's cookie for the whole domain is not the application's.
		v.open("http://" + onHost("wiki.vendor.test", app.address))
		v.eval(`document.cookie = "wiki=1; domain=vendor.test"`)
		logIn := func() {
			v.open(site + "/deep/login")
			v.open(site + "/deep/er/page")
			v.sees("sid=ada", "odd[name]=ada", "scoped=ada", "folder=ada", "wide=ada")
			equal(t, "the gateway's cookies at the upstream", strings.Contains(v.eval("document.body.innerText"), "tollgate"), false)
		}
		isLoggedOut := func(after string) {
			v.open(site + "/deep/er/page")
			equal(t, "the page after "+after, v.eval("document.body.innerText"), "Licensed page. Cookies: [wiki=1]")
			equal(t, "the storage after "+after, v.eval("localStorage.length + sessionStorage.length"), "0")
		}
		replaceKey := func(key string) {
			v.open(site + "/.license/key")
			v.enters(key)
		}

		v.signsIn(site, ada.key)
		logIn()
		v.signsOut(site)
		v.enters(ada.key)
		isLoggedOut("signing out")

		logIn()
		replaceKey(ada.key)
		v.sees("sid=ada")
		replaceKey(bob.key)
		isLoggedOut("another key")

		logIn()
		v.leaves(`document.body.innerHTML = '<form method="post" action="/.license/key"><input name="sign_out" value="1"></form>'; document.forms[0].submit()`)
		v.enters(bob.key)
		isLoggedOut("the application's button")

		logIn()
		equal(t, "where a script's sign-out leads", v.fetches("/.license/key", `method: "POST", body: new URLSearchParams("sign_out=1")`), "401")
		v.signsIn(site, bob.key)
		isLoggedOut("the application's script")
	})
}

func TestSignOutCutsStreamsOnEveryNode(t *testing.T) {
	t.Parallel()
	v, colleague := newSurfer(t, "http"), newSurfer(t, "http")
	node := onRedis(redistest.Start(t).URL, "", "")
	node.license, node.upstream = inCookie, newOldApplication(t)
	_, first := v.serve(node)
	_, second := v.serve(node)
	lic := issue()
	v.signsIn(first, lic.key)
	colleague.signsIn(first, lic.key)
	other := v.newTab()
	other.opensStreams(second)
	colleague.opensStreams(second)
	v.signsOut(first)
	other.awaits("state()", "3,2")
	colleague.keepsStreams()
}

func TestTwoProductsOnOneHost(t *testing.T) {
	t.Parallel()
	overBothSchemes(t, func(t *testing.T, v *surfer) {
		app := newOldApplication(t)
		block := func(product string) string {
			return "handle /" + product + "/* {\nlicense {\n" + strings.Replace(keysatBlock, "demo", product, 1) +
				"\nfrom cookie lic\nkey_page {\npath /" + product + "/key\nhome /" + product + "/\n}\n}\nreverse_proxy UPSTREAM\n}\n"
		}
		_, byPath := v.serve(setup{site: block("demo") + block("other"), upstream: app})
		_, byPort := v.serve(setup{license: inCookie, upstream: app}) // with another secret
		products := []struct{ home, page, key string }{
			{byPath + "/demo/", byPath + "/demo/key", issue().key},
			{byPath + "/other/", byPath + "/other/key", issueFor("other").key},
			{byPort + "/", byPort + "/.license/key", issue().key},
		}
		for _, p := range products {
			v.open(p.home)
			v.sees("Enter your license key")
			v.enters(p.key)
			v.eval(`document.cookie = "own=1; path=/"`)
		}
		for _, p := range products {
			v.open(p.home)
			v.sees("Licensed page. Cookies: [own=1]")
		}
		for i, leaving := range []int{1, 0, 2} {
			v.open(products[leaving].page)
			v.clicks("sign-out")
			v.sees("Enter your license key")
			for _, staying := range []int{1, 0, 2}[i+1:] {
				v.open(products[staying].home)
				v.sees("Licensed page")
			}
		}
	})
}
