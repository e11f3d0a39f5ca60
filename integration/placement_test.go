package integration

import (
	"strings"
	"testing"
)

func TestTrapsAreWarnedOf(t *testing.T) {
	t.Parallel()
	const open = "answers without passing a license block"
	g := start(t, setup{license: "KEYSAT"})
	for _, c := range []struct{ site, warning string }{
		{"LICENSE\nhandle_path /api/* {\nPROXY\n}\nhandle {\nPROXY\n}", ""},
		{"handle /a/* {\nLICENSE\nPROXY\n}\nhandle {\nLICENSE\nPROXY\n}", ""},
		{"license /api/* {\nKEYSAT\n}\nreverse_proxy /api/* UPSTREAM", ""},
		{"license /api/* {\nKEYSAT\n}\nPROXY", open},
		{"route {\nLICENSE\n}\nhandle {\nPROXY\n}", open},
		{"handle /a/* {\nLICENSE\nPROXY\n}\nhandle {\nfile_server\n}", "file_server in the site"},
		{"route {\nPROXY\nLICENSE\n}", open},
		{"handle_path /api/* {\nlicense {\nKEYSAT\nrequire /api/pro/* pro\n}\nPROXY\n}", "the prefix /api is gone"},
		{"uri strip_prefix /api\nlicense /api/* {\nKEYSAT\n}\nrespond hi", "the prefix /api is gone"},
		{"license {\nKEYSAT\nrequire /pro/* pro\n}\nhandle /x {\nrewrite /pro/x\nPROXY\n}", "runs after license"},
		{"license /etc/vendor.pub {\nKEYSAT\n}\nrespond hi", "for a path to match"},
		{"license {\nKEYSAT\non_deny error\n}\nPROXY\nhandle_errors {\nPROXY\n}", "serves the requests that were denied"},
		{"license {\nKEYSAT\npublic /docs/*\nrequire /docs/internal/* staff\n}\nPROXY", "wins over the require line"},
		{"LICENSE\nPROXY\n}\nhttp://" + freeAddress() + " {\nbind 127.0.0.1\nPROXY", "another site guards"},
		{"handle /a {\nLICENSE\n}\nreverse_proxy unix/vault/proxy.sock", "name any sponsor"},
	} {
		const done = "load complete"
		before, loads := len(g.log.String()), g.log.count(done)
		g.reload(setup{site: strings.NewReplacer("LICENSE", "license {\nKEYSAT\n}", "PROXY", "reverse_proxy UPSTREAM").Replace(c.site)})
		eventually(t, "the load is logged", func() bool { return g.log.count(done) > loads })
		var warnings string
		for line := range strings.Lines(g.log.String()[before:]) {
			if strings.Contains(line, `"level":"warn"`) && strings.Contains(line, `"logger":"license"`) {
				warnings += line
			}
		}
		if !strings.Contains(warnings, c.warning) || c.warning == "" && warnings != "" {
			t.Errorf("%s\ngot %q, want %q", c.site, warnings, c.warning)
		}
	}
}
