package integration

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/chromedp"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
)

func issueFor(product string) license {
	return issueWith(issuerKey, keysat.Terms{Product: must(keysat.ProductID(product))})
}

// postsFromOtherSite sends a form from a page that is not the gateway's.
func (v *surfer) postsFromOtherSite(action, fields string) {
	v.t.Helper()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<!doctype html><form method="post" action=%q>%s</form>`, action, fields)
	}))
	defer server.Close()
	v.open("http://" + onHost("login.other.test", server.Listener.Addr().String()))
	v.leaves("document.forms[0].submit()")
}

func TestKeyPageLeadsIntoTheApplication(t *testing.T) {
	t.Parallel()
	overBothSchemes(t, func(t *testing.T, v *surfer) {
		g, site := v.serve(setup{license: inCookie + "require /pro pro\nplan basic {\nrate 1000 1s\n}\nkey_page {\nhome /start\n}", upstream: newOldApplication(t)})
		expires := time.Now().Add(48 * time.Hour)
		lic := issueWith(issuerKey, keysat.Terms{Entitlements: []string{"basic"}, ExpiresAt: expires})

		v.open(site + "/?tab=1#flow/2")
		v.enters(lic.key[:90])
		v.sees("This key is incomplete", "INVALID_LICENSE")
		v.enters("Dear Ada,\n\nLicense key: (" + strings.ReplaceAll(lic.key[:70]+"\n"+lic.key[70:], "-", "\u2011") + ")\nThanks for your order")
		v.sees("Licensed page")
		equal(t, "address", v.eval("location.href"), site+"/?tab=1#flow/2")

		manifest := must(chromedp.Call(v.tab, page.GetAppManifest, page.GetAppManifestParams{}))
		equal(t, "manifest", manifest.Data, `{"display":"standalone","name":"Old App","start_url":"/"}`)

		v.open(site + "/pro")
		v.sees("not in your plan")
		lookAtKeyPage(v.tab, t, "lacks")
		v.clicks("home")
		equal(t, "the way back", v.eval("document.title + location.pathname"), "App/start")

		v.open(site + "/.license/key")
		facts := `["state", "plan", "expires"].map(id => document.getElementById(id).innerText)`
		equal(t, "facts", v.eval(facts), "Active,basic,"+expires.UTC().Format("2 January 2006"))
		lookAtKeyPage(v.tab, t, "status")
		g.cli("license", "revoke", lic.id, "--address", g.admin())
		v.open(site + "/.license/key")
		equal(t, "facts", v.eval(facts), "Revoked,basic,"+expires.UTC().Format("2 January 2006"))

		// Another key over the saved one passes the page that clears the storage.
		v.open(site + "/editor#flow/3")
		v.enters(issue().key)
		equal(t, "address", v.eval("document.title + location.href"), "App"+site+"/editor#flow/3")
	})
}

func TestDeniedPostIsNotLost(t *testing.T) {
	t.Parallel()
	overBothSchemes(t, func(t *testing.T, v *surfer) {
		g, site := v.serve(setup{license: inCookie, upstream: newOldApplication(t)})
		endsAtSecondStep := func(lic license) {
			v.open(site + "/order")
			v.clicks("send")
			g.cli("license", "revoke", lic.id, "--address", g.admin())
			v.clicks("send")
			v.sees("was not sent", "reload it")
		}
		first, second := issue(), issue()
		v.signsIn(site, first.key)
		endsAtSecondStep(first)
		lookAtKeyPage(v.tab, t, "not-sent")
		other := v.newTab()
		other.open(v.eval(`document.getElementById("other-tab").href`))
		other.enters(second.key)
		check(t, chromedp.Do(v.tab, chromedp.Reload()))
		v.sees("Saved a long letter")

		endsAtSecondStep(second)
		v.enters(issue().key)
		equal(t, "the way back", v.eval("document.title + location.pathname"), "App/")
	})
}

func TestSignOnFromAnotherSite(t *testing.T) {
	t.Parallel()
	overBothSchemes(t, func(t *testing.T, v *surfer) {
		_, site := v.serve(setup{license: inCookie + "public /sso/acs", upstream: newOldApplication(t)})
		lic := issue()
		v.signsIn(site, lic.key)
		v.postsFromOtherSite(site+"/sso/acs", `<input name="SAMLResponse" value="x">`)
		v.sees("Licensed page. Cookies: [sso=ada]")

		v.postsFromOtherSite(site+"/.license/key", `<input name="sign_out" value="1">`)
		v.sees("sent from another site")
		v.open(site + "/deep/welcome")
		v.sees("sso=ada")

		v.signsOut(site)
		v.enters(lic.key)
		v.open(site + "/deep/welcome")
		v.sees("Licensed page. Cookies: []")
	})
}

// releasedTemplate is the one that the first release's manual gives.
const releasedTemplate = `<!doctype html><title>{{.Title}}</title><h1>{{.Title}}</h1>{{if .Problem}}<p role="alert">{{.Problem}}</p>{{end}}
<form method="post" action="{{.Action}}"><input type="hidden" name="return" value="{{.Return}}"><textarea name="key" required></textarea><button>Continue</button></form>`

func TestFormsBehindProxies(t *testing.T) {
	t.Parallel()
	for about, rewritesHost := range map[string]bool{"another Host": true, "no-referrer": false} {
		t.Run(about, func(t *testing.T) {
			v := newSurfer(t, "http")
			g := prepare(t, setup{license: inCookie + "registry {\nproduct demo\n}\naccount_page /account\nkey_page {\ntemplate page.html\n}", upstream: newOldApplication(t)})
			g.write("page.html", releasedTemplate+"<script>{{script}}</script>")
			g.edit("Caddyfile", "http://127.0.0.1", "http://")
			g.run()
			front := httptest.NewServer(&httputil.ReverseProxy{
				Rewrite: func(r *httputil.ProxyRequest) {
					if r.SetURL(&url.URL{Scheme: "http", Host: g.address}); !rewritesHost {
						r.Out.Host = r.In.Host
					}
				},
				ModifyResponse: func(r *http.Response) error {
					if !rewritesHost {
						r.Header.Set("Referrer-Policy", "no-referrer")
					}
					return nil
				},
			})
			defer front.Close()
			site, lic := "http://"+onHost(visitedHost, front.Listener.Addr().String()), issue()

			// Another site can have a token of its own, but not the surfer's.
			v.open(site + "/#top")
			stranger := newSurfer(t, "http")
			stranger.open(site + "/")
			v.postsFromOtherSite(stranger.eval("document.forms[0].action"), `<input name="key" value="`+lic.key+`">`)
			v.sees("sent from another site")

			v.open(site + "/#top")
			other := v.newTab()
			other.open(site + "/second")
			v.enters("wrong-key-1")
			v.sees("not accepted")
			v.enters(lic.key)
			equal(t, "the first tab", v.eval("document.title + location.hash"), "App#top")
			other.enters(lic.key)
			other.sees("Licensed page. Cookies: []")

			stranger.open(site + "/account")
			stranger.enters("License key: " + lic.key)
			stranger.sees("Your usage")
			stranger.clicks("sign-out")
			equal(t, "the account page asks for a key again", stranger.eval(`document.querySelector("[name=key]") != null`), "true")
		})
	}
}
