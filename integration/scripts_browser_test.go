package integration

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/coder/websocket"
)

// openOtherOrigin shows an empty page of an origin that is not the gateway's.
func openOtherOrigin(t *testing.T) (tab context.Context, origin string) {
	tab = newBrowser(t)
	page := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<!doctype html><title>app</title>") }))
	t.Cleanup(page.Close)
	check(t, chromedp.Do(tab, chromedp.Navigate(page.URL)))
	return tab, page.URL
}

// awaitScript returns the text that a promise resolves to, or its error.
func awaitScript(tab context.Context, t *testing.T, promise string) (result string) {
	t.Helper()
	must(chromedp.Run(tab, chromedp.Evaluate[string](`window.result = ""; `+promise+`.catch(String).then(r => window.result = r); ""`)))
	eventually(t, "the script has a result", func() bool {
		result = must(chromedp.Run(tab, chromedp.Evaluate[string](`window.result`)))
		return result != ""
	})
	return result
}

func TestKeyAmongSubprotocolsInChromium(t *testing.T) {
	t.Parallel()
	tab, _ := openOtherOrigin(t)
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		conn, err := websocket.Accept(w, r, &websocket.AcceptOptions{Subprotocols: []string{"chat"}, InsecureSkipVerify: true})
		if err == nil {
			seen := fmt.Sprintf("%q for %q", r.Header.Values("Sec-WebSocket-Protocol"), r.Header.Get("X-License-Id"))
			_ = conn.Write(r.Context(), websocket.MessageText, []byte(seen)) // the page tells if it is lost
			_ = conn.Close(websocket.StatusNormalClosure, "")
		}
	}))
	t.Cleanup(app.Close)
	g := start(t, setup{site: "log {\nformat filter {\nrequest>headers>Sec-Websocket-Protocol delete\n}\n}\n" +
		"license {\nKEYSAT\n" + biscuitBlock("") + "\nfrom subprotocol\npublic /open\n}\nreverse_proxy " + app.Listener.Addr().String()})
	sockets := 0
	open := func(path, protocols string) string {
		sockets++
		return awaitScript(tab, t, fmt.Sprintf(`new Promise(done => {
			const socket = new WebSocket("ws://%s%s", %s)
			socket.onmessage = e => done((socket.protocol == "chat" ? "chat: " : "") + e.data)
			socket.onclose = () => done("refused")
		})`, g.address, path, protocols))
	}
	lic, token := issue(), mint()
	key := `"` + lic.key + `"`
	equal(t, "the key last", open("/", `["chat", `+key+`]`), `chat: ["chat"] for "`+lic.id+`"`)
	equal(t, "the key first", open("/", `[`+key+`, "v2", "chat"]`), `chat: ["v2, chat"] for "`+lic.id+`"`)
	equal(t, "the key alone", open("/", key), `[] for "`+lic.id+`"`)
	equal(t, "the key alone on a public route", open("/open", key), `[] for ""`)
	equal(t, "a token passes", strings.HasPrefix(open("/", `["chat", encodeURIComponent("`+token+`")]`), `chat: ["chat"] for`), true)
	equal(t, "no key", open("/", `["chat"]`), "refused")
	eventually(t, "each socket is logged", func() bool { return g.log.count("handled request") >= sockets })
	g.get("/", "", "Sec-WebSocket-Protocol: chat").denied(401, "MISSING_LICENSE").says("subprotocols")
	equal(t, "the warning names the filter", g.log.has("request>headers>Sec-Websocket-Protocol delete"), true)
	g.keepsSecret(lic.key, strings.TrimRight(token, "="))
}

func TestAScriptReadsRetryAfterInChromium(t *testing.T) {
	t.Parallel()
	tab, origin := openOtherOrigin(t)
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Access-Control-Allow-Headers", "Authorization")
		w.Header().Set("X-Total", "7")
	}))
	t.Cleanup(app.Close)
	recipe := regexp.MustCompile("(?s)## CORS\n.*?```caddyfile\n\\S+ \\{\n(.*?)\n\\}\n").FindSubmatch(must(os.ReadFile("../docs/configuration.md")))[1]
	site := strings.NewReplacer("https://app.example.com", origin, "keys/issuer.pub", issuerPublic, "acme", "demo",
		"cors_preflight", "cors_preflight\nrate 1 1h", "localhost:3000", app.Listener.Addr().String()).Replace(string(recipe))
	g := start(t, setup{site: site})
	read := func(key string, names ...string) string {
		return awaitScript(tab, t, fmt.Sprintf(`fetch("http://%s/", {headers: {Authorization: "Bearer %s"}})
			.then(r => r.status + " " + %q.split(" ").map(name => String(r.headers.get(name))).join(" "))`, g.address, key, strings.Join(names, " ")))
	}
	key := issue().key
	equal(t, "an admitted call", read(key, "X-RateLimit-Remaining", "X-Total"), "200 0 null")
	if got := read(key, "Retry-After", "X-RateLimit-Limit"); !regexp.MustCompile(`^429 \d+ 1$`).MatchString(got) {
		t.Errorf("a call over the rate: got %s, want its status, Retry-After and limit", got)
	}
	equal(t, "a call with no key", read("", "WWW-Authenticate"), `401 Bearer realm="license"`)

	g.reload(setup{site: site + "\nheader ?Access-Control-Expose-Headers X-Total"})
	equal(t, "beside the operator's default", read(issue().key, "X-RateLimit-Remaining", "X-Total"), "200 0 7")
}
