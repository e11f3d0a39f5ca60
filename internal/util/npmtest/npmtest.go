// Package npmtest runs JavaScript that needs packages from npm, for tests that
// compare Tollgate with other people's implementations.
package npmtest

import (
	"go/build"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// Node returns the command that runs Node.js with args. A script finds the
// packages in the folder that the environment variable NODE_MODULES names.
// The test is skipped unless all of them are installed in one global folder.
func Node(t testing.TB, packages []string, args ...string) *exec.Cmd {
	t.Helper()
	if testing.Short() {
		t.Skip("-short runs no other programs")
	}
	folders := globalFolders(t)
	found := slices.IndexFunc(folders, func(folder string) bool { return holds(folder, packages) })
	if _, err := exec.LookPath("node"); err != nil || found < 0 {
		t.Skip("this test needs Node.js and: npm install --global " + strings.Join(packages, " "))
	}
	cmd := exec.CommandContext(t.Context(), "node", args...)
	cmd.Env = append(os.Environ(), "NODE_MODULES="+folders[found])
	return cmd
}

// globalFolders lists where .ci/run installs packages, and then where npm does.
func globalFolders(t testing.TB) []string {
	var folders []string
	for _, dir := range filepath.SplitList(build.Default.GOPATH) {
		folders = append(folders, filepath.Join(dir, "lib", "node_modules"))
	}
	if root, err := exec.CommandContext(t.Context(), "npm", "root", "--global").Output(); err == nil {
		folders = append(folders, strings.TrimSpace(string(root)))
	}
	return folders
}

func holds(folder string, packages []string) bool {
	for _, name := range packages {
		if _, err := os.Stat(filepath.Join(folder, name, "package.json")); err != nil {
			return false
		}
	}
	return true
}
