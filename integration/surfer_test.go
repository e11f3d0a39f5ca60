package integration

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"html"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
)

// visitedHost is no secure context over plain HTTP, as 127.0.0.1 would be.
const visitedHost = "app.vendor.test"

var visitedKey = sync.OnceValue(func() *ecdsa.PrivateKey { return must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) })

// A surfer is one tab of a person's browser, in which every name under .test is this machine.
type surfer struct {
	t      *testing.T
	tab    context.Context
	scheme string
}

// overBothSchemes runs test over plain HTTP and over HTTPS, each in a browser of its own.
func overBothSchemes(t *testing.T, test func(*testing.T, *surfer)) {
	for _, scheme := range []string{"http", "https"} {
		t.Run(scheme, func(t *testing.T) { test(t, newSurfer(t, scheme)) })
	}
}

func newSurfer(t *testing.T, scheme string) *surfer {
	t.Helper()
	// Chromium caches nothing from a site whose certificate it merely overlooks, so it trusts this key.
	pin := sha256.Sum256(must(x509.MarshalPKIXPublicKey(visitedKey().Public())))
	return &surfer{t, newBrowser(t,
		chromedp.Flag("host-resolver-rules", "MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.Flag("ignore-certificate-errors-spki-list", base64.StdEncoding.EncodeToString(pin[:])),
	), scheme}
}

func (v *surfer) newTab() *surfer {
	tab, stop := chromedp.NewContext(v.tab)
	v.t.Cleanup(stop)
	check(v.t, chromedp.Do(tab))
	return &surfer{v.t, tab, v.scheme}
}

// serve starts a gateway that answers for any host in the surfer's scheme, and returns its address there.
func (v *surfer) serve(s setup) (g *gateway, site string) {
	v.t.Helper()
	if s.site == "" {
		s.site = "license {\n" + s.license + "\n}\nreverse_proxy UPSTREAM"
	}
	s.global += "\nauto_https off"
	if v.scheme == "https" {
		s.site = "tls cert.pem key.pem\n" + s.site
	}
	g = prepare(v.t, s)
	template := &x509.Certificate{NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour), DNSNames: []string{"*.vendor.test"}}
	cert := must(x509.CreateCertificate(rand.Reader, template, template, visitedKey().Public(), visitedKey()))
	g.write("cert.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})))
	g.write("key.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(visitedKey()))})))
	g.edit("Caddyfile", "h1 h2c", "h1 h2")
	g.edit("Caddyfile", "http://127.0.0.1", v.scheme+"://")
	g.run()
	return g, v.scheme + "://" + onHost(visitedHost, g.address)
}

func onHost(host, address string) string {
	_, port, _ := net.SplitHostPort(address)
	return host + ":" + port
}

func (v *surfer) open(address string) {
	v.t.Helper()
	check(v.t, chromedp.Do(v.tab, chromedp.Navigate(address)))
}

// eval tries again while a page loads.
func (v *surfer) eval(script string) (value string) {
	v.t.Helper()
	eventually(v.t, script+" runs", func() bool {
		var err error
		value, err = chromedp.Run(v.tab, chromedp.Evaluate[string](`document.readyState == "complete" ? String(`+script+`) : null.wait`))
		return err == nil
	})
	return value
}

// awaits waits until the script's value has want in it.
func (v *surfer) awaits(script, want string) {
	v.t.Helper()
	got, done := "", false
	defer func() {
		if !done {
			v.t.Logf("it is %q", got)
		}
	}()
	eventually(v.t, script+" has "+want, func() bool { got = v.eval(script); return strings.Contains(got, want) })
	done = true
}

func (v *surfer) sees(texts ...string) {
	v.t.Helper()
	for _, text := range texts {
		v.awaits("document.body.innerText", text)
	}
}

// leaves runs a script, and waits until that has led to another document.
func (v *surfer) leaves(script string) {
	v.t.Helper()
	mark := strconv.Quote(rand.Text())
	v.eval(`(window.left = ` + mark + `, setTimeout(() => {` + script + `}))`)
	v.awaits(`window.left != `+mark+` && document.title != "One moment"`, "true")
}

func (v *surfer) clicks(id string) {
	v.t.Helper()
	v.leaves(`document.getElementById("` + id + `").click()`)
}

func (v *surfer) enters(key string) {
	v.t.Helper()
	v.eval(`document.querySelector("[name=key]").value = ` + strconv.Quote(key))
	v.leaves(`document.querySelector("[name=key]").form.requestSubmit()`)
}

// fetches returns the status of a script's request.
func (v *surfer) fetches(target, options string) string {
	v.t.Helper()
	v.eval(`(window.got = "", fetch("` + target + `", {` + options + `}).then(r => r.status, () => "failed").then(s => got = "=" + s))`)
	v.awaits("got", "=")
	return v.eval("got.slice(1)")
}

// newOldApplication is an upstream with a login of its own, pages that ask to be cached, and a form in two steps.
func newOldApplication(t *testing.T) *upstream {
	page := func(w http.ResponseWriter, body string) {
		w.Header().Set("Content-Type", "text/html")
		w.Header().Set("Cache-Control", "max-age=3600")
		fmt.Fprint(w, `<!doctype html><title>App</title><link rel="icon" href="data:,"><link rel="manifest" href="/manifest.json">`, body)
	}
	mux := http.NewServeMux()
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		page(w, "Licensed page. Cookies: ["+html.EscapeString(r.Header.Get("Cookie"))+"]")
	})
	mux.HandleFunc("GET /report.txt", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=3600")
		fmt.Fprint(w, "Licensed report")
	})
	mux.HandleFunc("GET /deep/login", func(w http.ResponseWriter, _ *http.Request) {
		for _, cookie := range []string{
			"sid=ada; Path=/; HttpOnly", "odd[name]=ada; Path=/", "scoped=ada; Path=/deep/er; HttpOnly", "folder=ada", "wide=ada; Path=/; Domain=vendor.test; HttpOnly",
		} {
			w.Header().Add("Set-Cookie", cookie)
		}
		page(w, `Logged in<script>localStorage.token = sessionStorage.token = "ada"</script>`)
	})
	mux.HandleFunc("GET /order", func(w http.ResponseWriter, _ *http.Request) {
		page(w, `<form method="post" action="/step1"><button id="send">Next</button></form>`)
	})
	mux.HandleFunc("/step1", func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodPost {
			http.NotFound(w, r)
			return
		}
		page(w, `<form method="post" action="/step2"><input name="text" value="a long letter"><button id="send">Send</button></form>`)
	})
	mux.HandleFunc("POST /step2", func(w http.ResponseWriter, r *http.Request) {
		page(w, "Saved "+html.EscapeString(r.PostFormValue("text")))
	})
	mux.HandleFunc("POST /sso/acs", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Set-Cookie", "sso=ada; Path=/deep; HttpOnly")
		http.Redirect(w, r, "/deep/welcome", http.StatusSeeOther)
	})
	mux.HandleFunc("GET /manifest.json", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"name":"Old App","start_url":"/","display":"standalone","api_token":"private"}`)
	})
	mux.HandleFunc("GET /socket", echoSocket)
	mux.HandleFunc("GET /events", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		fmt.Fprint(w, "data: first\n\n")
		w.(http.Flusher).Flush()
		<-r.Context().Done()
	})
	u := &upstream{Server: httptest.NewServer(mux)}
	u.address = u.Listener.Addr().String()
	t.Cleanup(u.Close)
	return u
}
