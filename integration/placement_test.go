package integration

import (
	"strings"
	"testing"
)

func TestTrapsAreWarnedOf(t *testing.T) {
	t.Parallel()
	const open, moved = "answers without passing a license block", "may move it before license runs"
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
		{"handle /a {\nLICENSE\n}\nreverse_proxy UPSTREAM {\nrewrite /v1{uri}\n}", open},
		{"route {\nforward_auth UPSTREAM {\nuri /auth\n}\nLICENSE\nPROXY\n}", ""},
		{"license {\nKEYSAT\non_deny error\n}\nfile_server\nhandle_errors {\nfile_server\n}", "serves the requests that were denied"},
		{"license {\nKEYSAT\non_deny error\n}\nfile_server\nhandle_errors {\nrewrite /denied.html\nfile_server\n}", ""},
		{"handle /a {\nLICENSE\n}\nhandle {\ninvoke app\n}\n}\n&(app) {\nPROXY", open},
		{"route {\ninvoke gate\nPROXY\n}\nhandle /a {\nLICENSE\n}\n}\n&(gate) {\nLICENSE", ""},
		{"try_files {path} /index.php?p={path}\nRULES\nPROXY", moved},
		{"rewrite /api/* /v2{uri}\nRULES\nPROXY", moved},
		{"uri replace /api /v2\nRULES\nPROXY", moved},
		{"rewrite /old/* /api{uri}\nRULES\nPROXY", ""},
		{"uri replace /old /api\nRULES\nPROXY", ""},
		{"uri strip_suffix .json\nlicense {\nKEYSAT\nrequire /report.json pro\n}\nPROXY", moved},
		{"uri path_regexp ^/api/ /v2/\nRULES\nPROXY", moved},
		{"uri path_regexp ^/old/ /new/\nRULES\nPROXY", ""},
		{"rewrite * /api{uri}\nRULES\nPROXY", ""},
		{"CONSOLE\n@outside not remote_ip 10.0.0.0/8\nrespond @outside 403", "before the rule on the client's address runs"},
		{"license_api /v1/* {\ntoken sixteen-characters\n}\nforward_auth UPSTREAM {\nuri /auth\n}", "license_api in the site"},
		{"license_api /v1/* {\ntoken sixteen-characters\n}\nforward_auth /app/* UPSTREAM {\nuri /auth\n}", ""},
		{"CONSOLE\nbasic_auth {\nstaff $2a$04$" + strings.Repeat("a", 53) + "\n}", "before basic_auth runs"},
		{"@outside not remote_ip 10.0.0.0/8\nroute {\nrespond @outside 403\nCONSOLE\n}", ""},
		{"license /ask {\nKEYSAT\nforward_auth nginx\n}", "remove the matchers around the block"},
		{"license /ask {\nKEYSAT\nforward_auth nginx\n}\nrespond 403", "write the site's address as :<port>"},
		{"license {\nKEYSAT\nforward_auth nginx\n}\nrespond /admin* 403", "so it never runs"},
		{"license {\nKEYSAT\nforward_auth nginx\n}\nbasic_auth {\nstaff $2a$04$" + strings.Repeat("a", 53) + "\n}", "so it never runs"},
		{"rewrite ?a=1\nRULES\nPROXY", ""},
		{"handle /app/* {\nlicense {\nKEYSAT\nfrom cookie lic\n}\nPROXY\n}", "form posts to /.license/key"},
		{"handle_path /app/* {\nlicense {\nKEYSAT\nfrom cookie lic\nkey_page {\npath /app/key\n}\n}\nPROXY\n}", ""},
		{"license {\nKEYSAT\nmode observe\nsponsor s\nbudget 1 day\n}\nPROXY", "enforced even in mode observe"},
	} {
		const done = "load complete"
		before, loads := len(g.log.String()), g.log.count(done)
		g.reload(setup{site: strings.NewReplacer("CONSOLE", "license_console {\ntoken sixteen-characters\n}",
			"LICENSE", "license {\nKEYSAT\n}", "RULES", "license {\nKEYSAT\nrequire /api/* pro\n}", "PROXY", "reverse_proxy UPSTREAM").Replace(c.site)})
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
