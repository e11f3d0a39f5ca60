package integration

import (
	"strings"
	"testing"
)

// warnings returns what `validate` warns of in the license modules.
func (g *gateway) warnings(s setup) (warnings string) {
	g.t.Helper()
	g.configure(s)
	_, stderr, err := g.try("validate", "--config", "Caddyfile")
	if err != nil {
		g.t.Fatalf("%+v: %v\n%s", s, err, stderr)
	}
	for line := range strings.Lines(stderr) {
		if strings.Contains(line, `"level":"warn"`) && strings.Contains(line, `"logger":"license"`) {
			warnings += strings.ReplaceAll(line, `\"`, `"`)
		}
	}
	return warnings
}

func TestValidateWarnsOfPlacement(t *testing.T) {
	t.Parallel()
	const advice, undone, free = "add `match_path original`", "after license has marked an answer private", "free of charge"
	g := prepare(t, setup{license: "KEYSAT"})
	for _, c := range []struct{ before, options, warning string }{
		{"rewrite * /index.php", "require /export/* pro", advice},
		{"rewrite * /index.php", "cost /export/* 5", advice},
		{"rewrite * /index.php\n@e path_regexp ^/export", "require @e pro", advice},
		{"rewrite * /index.php\n@e not path /free/*", "require @e pro", advice},
		{"rewrite * /index.php\n@e expression {path} == '/export'", "require @e pro", advice},
		{"rewrite * /index.php\n@e method POST", "require @e pro", ""},
		{"uri strip_prefix /api", "require /api/export/* pro", advice},
		{"uri /api/* strip_prefix /api", "require /api/export/* pro", advice},
		{"uri /api/old/* strip_prefix /api", "require /api/export/* pro", ""},
		{"rewrite * /index.php\n@open not path /api/*", "public @open", advice},
		{"rewrite * /index.php\n@open not method POST", "public @open", ""},
		{"rewrite * {header.X-Forwarded-Uri}", "require /export/* pro", ""},
		{"rewrite * /index.php\nlicense /export/* {\nKEYSAT\nmatch_path original\n}", "", "remove the matcher after license"},

		{"rewrite * /index.php", "require /export/* pro\nmatch_path original", ""},
		{"uri strip_prefix /api", "require /api/export/* pro\nmatch_path original", ""},
		{"uri strip_prefix /api", "require /export/* pro\nmatch_path original", "see the prefix /api too"},
		{"uri /api/* strip_prefix /api", "require /export/* pro\nmatch_path original", "see the prefix /api too"},
		{"rewrite * /index.php\n@open not path /api/*", "public @open\nmatch_path original", ""},
		{"rewrite * {header.X-Forwarded-Uri}", "require /export/* pro\nmatch_path original", "miss a request that is rewritten to it"},
		{"rewrite /old/* /export{uri}", "require /export/* pro\nmatch_path original", "miss a request that is rewritten to it"},
		{"rewrite /old/* /export{uri}", "require /export/* pro\nrequire /old/* pro\nmatch_path original", ""},

		{"header >Cache-Control max-age=60", "", undone},
		{"header {\n-Server\nCache-Control public\n}", "", undone},
		{"header -Cache-Control", "", undone},
		{"header -Cache-*", "", undone},
		{"header {\n-Server\nCDN-Cache-Control max-age=60\n}", "", undone},
		{"header ?Surrogate-Control max-age=60", "", undone},
		{"header >CDN-Cache-Control no-store", "", ""},
		{"header CDN-Cache-Control max-age=60", "", ""},
		{"header /api/a/* >Cache-Control max-age=60\nlicense /api/* {\nKEYSAT\n}", "shared_cache allow", undone},
		{"header /assets/* >Cache-Control max-age=60\nlicense /api/* {\nKEYSAT\n}", "shared_cache allow", ""},
		{"header >Cache-Control max-age=60", "shared_cache allow", ""},
		{"header /assets/* >Cache-Control max-age=60", "public /assets/*", ""},
		{"header >Cache-Control no-store", "", ""},
		{"header ?Cache-Control max-age=60", "", ""},
		{"header Cache-Control max-age=60", "", ""},

		{"handle_errors 502 {\nreverse_proxy UPSTREAM\n}", "", ""},
		{"", "from header sec-websocket-protocol", "write `from subprotocol`"},
	} {
		got := g.warnings(setup{site: c.before + "\nlicense {\nKEYSAT\n" + c.options + "\n}\nreverse_proxy UPSTREAM"})
		if !strings.Contains(got, c.warning) || c.warning == "" && got != "" {
			t.Errorf("%s\n%s\ngot %q, want %q", c.before, c.options, got, c.warning)
		}
	}
	const invoked = "route {\ninvoke gate\nreverse_proxy UPSTREAM\n}\nhandle_errors {\n%s\n}\n}\n&(gate) {\nlicense {\nKEYSAT\n}"
	for errorRoute, warned := range map[string]bool{"reverse_proxy UPSTREAM": true, "license {\nKEYSAT\n}\nreverse_proxy UPSTREAM": false, "respond sorry": false} {
		got := g.warnings(setup{site: strings.Replace(invoked, "%s", errorRoute, 1)})
		equal(t, errorRoute+" is warned of", strings.Contains(got, free), warned)
	}
}

func TestValidateWarnsOfASubroutesOwnErrorRoutes(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{license: "KEYSAT"})
	proxy := `{"handler": "reverse_proxy", "upstreams": [{"dial": "` + g.upstream.address + `"}]}`
	g.write("config.json", `{"apps": {"http": {"servers": {"api": {"listen": ["`+g.address+`"], "routes": [{"handle": [{
		"handler": "subroute",
		"routes": [{"handle": [{"handler": "license", "keysat": [{"public_keys": ["`+issuerPublic+`"], "products": ["demo"]}]}, `+proxy+`]}],
		"errors": {"routes": [{"handle": [`+proxy+`]}]}
	}]}]}}}}}`)
	if _, stderr, err := g.try("validate", "--config", "config.json"); err != nil || !strings.Contains(stderr, "free of charge") {
		t.Errorf("got %v, want a warning:\n%s", err, stderr)
	}
}

func TestPunctuationAroundANameIsWarnedOf(t *testing.T) {
	t.Parallel()
	g := prepare(t, setup{license: "KEYSAT"})
	got := g.warnings(setup{app: "data_dir data;", site: `
		@write method POST, PUT
		@closed not path /a, /b
		@sheet query format=csv, format=xls
		@paid path /c/*, /d/*
		license @paid {
			KEYSAT
		}
		license {
			keysat {
				public_key ` + issuerPublic + `
				product demo, other
				webhook /hook, a-secret;
			}
			from query ?key
			from cookie 'lic'
			public /health, /docs/*
			require /x/* pro, export
			require_any @write [editor admin]
			require @closed “staff”
			cost /export/*, 5
			cost @sheet 2
			plan gold: {
				quota 5 day
			}
			meter main.
			usage_endpoint /usage,
		}
		reverse_proxy UPSTREAM`})
	for option, words := range map[string][]string{
		"data_dir": {"data;"}, "product": {"demo,"}, "webhook": {"/hook,"}, "from": {"?key", "'lic'"}, "public": {"/health,"},
		"require": {"pro,", "/a,", "“staff”"}, "require_any": {"POST,", "[editor", "admin]"}, "cost": {"/export/*,", "csv,"},
		"plan": {"gold:"}, "meter": {"main."}, "usage_endpoint": {"/usage,"}, "license": {"/c/*,"},
	} {
		for _, word := range words {
			equal(t, "warnings of "+word, strings.Count(got, option+`: read "`+word+`"`), 1)
		}
	}
	equal(t, "warnings in all", strings.Count(got, "\n"), 18)
	equal(t, "the secret is quoted", strings.Contains(got, "a-secret"), false)

	g.configure(setup{license: "KEYSAT\nrequire /x/* pro, export\nrequire /y/{host} read:users c++"})
	g.run()
	equal(t, "warnings at the start", g.log.count("punctuation included"), 1)
	g.get("/x/1", issue("pro", "export").key).denied(403, "FEATURE_DISABLED")
	g.get("/x/1", issue("pro,", "export").key).passes()
}
