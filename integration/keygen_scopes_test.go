package integration

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/keygen/keygentest"
)

func TestKeygenScopes(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	first, second := uuid.NewString(), uuid.NewString()
	site := ""
	for path, options := range map[string]string{
		"policy": "policy " + first + " " + second, "sandbox": "environment sandbox", "machine": "require_fingerprint", "plain": "",
	} {
		site += "handle /" + path + " {\nlicense {\n" + keygenBlock(kg, options) + "\n}\nreverse_proxy UPSTREAM\n}\n"
	}
	g := start(t, setup{site: site})

	g.get("/policy", kg.Add(keygentest.License{Policy: first}).Key).passes()
	g.get("/policy", kg.Add(keygentest.License{Policy: second, RequireScopes: []string{"policy", "product"}}).Key).passes()
	plain := kg.Add(keygentest.License{})
	g.get("/plain", plain.Key).passes()
	g.get("/policy", plain.Key).denied(403, "INVALID_LICENSE").says("policy")

	sandboxed := kg.Add(keygentest.License{Environment: "sandbox", RequireScopes: []string{"environment"}})
	g.get("/sandbox", sandboxed.Key).passes()
	g.get("/plain", sandboxed.Key).denied(403, "INVALID_LICENSE")
	g.get("/sandbox", plain.Key).denied(403, "INVALID_LICENSE")

	bound := kg.Add(keygentest.License{Fingerprints: []string{"one"}})
	machines := func() {
		g.get("/machine", bound.Key, "X-License-Fingerprint: one").passes()
		g.get("/machine", bound.Key, "X-License-Fingerprint: two").denied(403, "INVALID_LICENSE").says("X-License-Fingerprint")
		g.get("/machine", bound.Key).denied(403, "INVALID_LICENSE").says("X-License-Fingerprint")
	}
	machines()
	g.restart()
	machines()
}

func TestKeygenSignatureAlgorithms(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	algorithms := map[string]string{"ecdsa-p256": "", "rsa-sha256": "", "rsa-pss-sha256": "signature rsa-pss-sha256"}
	site := ""
	for name, option := range algorithms {
		source := strings.Replace(keygenBlock(kg, option), kg.PublicKey, name+".pem", 1)
		site += fmt.Sprintf("handle /%s {\nlicense {\n%s\n}\nreverse_proxy UPSTREAM\n}\n", name, source)
	}
	g := prepare(t, setup{site: site})
	for name := range algorithms {
		g.write(name+".pem", kg.PublicKeyFor(name))
	}
	g.run()
	known := kg.Add(keygentest.License{})
	for name := range algorithms {
		g.get("/"+name, known.Key).passes()
	}
	kg.SetFault(keygentest.WrongSignature)
	g.restart()
	for name := range algorithms {
		g.get("/"+name, known.Key).passes()
		g.get("/"+name, kg.Add(keygentest.License{}).Key).denied(503, "VALIDATION_ERROR")
	}
}

func TestKeygenOnACustomDomain(t *testing.T) {
	t.Parallel()
	kg := keygentest.NewServer(t)
	domain := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(r.URL.Path, "/accounts/") {
			http.NotFound(w, r)
			return
		}
		(&httputil.ReverseProxy{Transport: kg, Rewrite: func(p *httputil.ProxyRequest) {
			p.Out.URL.Scheme, p.Out.URL.Host = "http", r.Host
		}}).ServeHTTP(w, r)
	}))
	defer domain.Close()
	g := start(t, setup{license: strings.Replace(keygenBlock(kg, "custom_domain\ntoken "+kg.Token), kg.URL, domain.URL+"/v1/", 1) + "\nrequire A"})
	g.get("/", kg.Add(keygentest.License{Entitlements: []string{"A"}}).Key).passes()
}
