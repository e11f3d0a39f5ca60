package integration

import "testing"

func TestPathsNeverLandOnTheCheaperSide(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: `
		@report path_regexp ^/reports/[0-9]+$
		@writes {
			method POST
			not path /feedback
		}
		license {
			KEYSAT
			public /health /docs/*
			require /pro/* pro
			require /enc%2fx pro
			require /export pro
			require @report pro
			require_any @writes write pro
		}
		reverse_proxy UPSTREAM`})
	basic, pro := "Authorization: Bearer "+issue().key+"\n", "Authorization: Bearer "+issue("pro").key+"\n"

	for _, path := range []string{
		"/pro/x", "/pro", "//pro/x", "/%70ro/x", "/PRO/x", "/pro%2Fx", "/%2570ro/x", "/pro;a/x", "/;a/pro/x", `/pro%5Cx`, "/pro./x",
		"/pro%20/x", "//host/pro/x", "/%EF%BD%90ro/x", "/enc%2fx", "/ENC%2Fx", "/enc/x", "/export/", "/export;v=1", "/export%3Fa", "/export%23",
		"/export%0a", "/reports/1", "/REPORTS/1/", "http://" + g.address + "/pro/x",
	} {
		g.raw("GET "+path, basic).denied(403, "FEATURE_DISABLED")
		g.raw("GET "+path, pro).passes()
	}
	for _, path := range []string{
		"/free/..%2fpro/x", "/free/../pro/x", "/pro/../free", "/docs/%2e%2e/pro/x", "/docs/..;/pro/x", "/docs/%252e%252e/pro/x",
		"/docs/..%5cpro/x", "/./pro/x", "/docs/x%00", "/docs/..%20/pro/x",
	} {
		g.raw("GET "+path, "").denied(400, "BAD_REQUEST")
	}
	for _, path := range []string{"/health", "/docs/a", "/docs/a%2Fb", "/docs/a%20b.pdf"} {
		equal(t, "target", g.raw("GET "+path, "").passes().Target, path)
	}
	for _, path := range []string{"/HEALTH", "/health/", "/health;x", "/docs%2Fa", "//docs/a", "/healthy"} {
		g.raw("GET "+path, "").denied(401, "MISSING_LICENSE")
	}
	for _, path := range []string{"/files/a%2Fb", "/professional", "/a..b/c.d", "/100%25", "/caf%C3%A9", "/a//b", "/.well-known/x"} {
		equal(t, "target", g.raw("GET "+path, basic).passes().Target, path)
	}

	g.raw("POST /feedback", basic).passes()
	g.raw("POST /FEEDBACK", basic).denied(403, "FEATURE_DISABLED").says("one of the entitlements write, pro")
	g.raw("POST /x", "Authorization: Bearer "+issue("write").key+"\n").passes()
}

func TestUnparsableQuery(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: `
		@pdf {
			path /r
			query format=pdf
		}
		@csv {
			path /e
			expression {query.format} == "csv"
		}
		@preview {
			path /docs/*
			not query full=1
		}
		license {
			KEYSAT
			public @preview /docs/index
			require @pdf pro
			require @csv pro
		}
		reverse_proxy UPSTREAM`})
	basic := "Authorization: Bearer " + issue().key + "\n"
	g.raw("GET /r?format=pdf", basic).denied(403, "FEATURE_DISABLED")
	g.raw("GET /docs/a?x=1", "").passes()
	for _, junk := range []string{"&x=%zz", "&x=;", ";x"} {
		g.raw("GET /r?format=pdf"+junk, basic).denied(400, "BAD_REQUEST").says("query")
		g.raw("GET /e?format=csv"+junk, basic).denied(400, "BAD_REQUEST")
		g.raw("GET /docs/a?full=1"+junk, "").denied(400, "BAD_REQUEST")
		g.raw("GET /other?format=pdf"+junk, basic).passes()
		g.raw("GET /docs/index?full=1"+junk, "").passes()
	}
}

func TestRulesCoverOtherSpellings(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: `
		@raw path_regexp ^/files/.*/raw$
		@read {
			method GET
			path /report
		}
		license {
			KEYSAT
			require /v/*/admin/* pro
			require @raw pro
			require @read pro
		}
		reverse_proxy UPSTREAM`})
	key := issue().key
	g.get("/v/1/admin/x/y", key).denied(403, "FEATURE_DISABLED")
	g.get("/files/a%0Ab/raw", key).denied(403, "FEATURE_DISABLED")
	g.do(g.request("HEAD", "/report", key, nil)).is(403)
	g.get("/v/1/user/x/y", key).passes()
}
