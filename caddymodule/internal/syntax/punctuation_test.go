package syntax

import "testing"

func TestStrayInName(t *testing.T) {
	for _, name := range []string{"pro,", ",pro", "pro,export", "pro|export", "pro;", "pro.", "pro:", "'pro'", "“pro”", "`pro`",
		"[pro", "export]", "(pro)", "<pro>", "{pro}", ",", "&&", "+", "pro，", "pro\u200b", "?key", "key="} {
		if !StrayInName(name) {
			t.Errorf("%q passes", name)
		}
	}
	for _, name := range []string{"", "pro", "read:users", "seats=5", "c++", "c#", ".net", "a.b", "tier(2)", "auth[key]", "_session", "Acme Pro", "größe", "专业版"} {
		if StrayInName(name) {
			t.Errorf("%q is taken for a slip", name)
		}
	}
}

func TestStrayInPath(t *testing.T) {
	for _, path := range []string{"/health,", "/x/*;", "/a,/b", "/a|/b", "/usage.", "/docs/*.", "/x/*)", "'/var/lib'", "/x:"} {
		if !StrayInPath(path) {
			t.Errorf("%q passes", path)
		}
	}
	for _, path := range []string{"", "/", "/*", "*.pdf", "/v[12]", "/v?", "/tiles/1,2", "/.license/key", "/a:b", ".", "..", "../.", `C:\data`} {
		if StrayInPath(path) {
			t.Errorf("%q is taken for a slip", path)
		}
	}
}
