package integration

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// unprivileged has cmd run as a plain user, if the tests run as root.
func unprivileged(cmd *exec.Cmd, uid uint32) *exec.Cmd {
	if os.Geteuid() == 0 {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: uid}}
	}
	return cmd
}

func TestVaultIsClosedToOtherProcesses(t *testing.T) {
	t.Parallel()
	const owner, stranger = 60001, 60002
	home, log := shortTempDir(t), newLog(t)
	check(t, os.Chmod(home, 0o777))
	check(t, os.Chmod(binDir, 0o755))
	check(t, os.WriteFile(filepath.Join(home, "prices.json"), []byte(vaultPrices), 0o644))
	run := func(uid uint32, args ...string) *exec.Cmd {
		return unprivileged(command(context.Background(), home, "tollgate-vault", append(args, "--dir", "v")...), uid)
	}
	vault := spawn(t, run(owner, "serve", "--prices", "prices.json"), log)
	eventually(t, "the vault serves", func() bool { return log.has("the vault is serving") || !vault.running() })

	// The kernel guards a process's environment and memory map by the same rule as its memory.
	plain := spawn(t, unprivileged(exec.Command("sleep", "600"), owner), log)
	readable := func(p *process, part string) bool {
		return unprivileged(exec.Command("head", "-c0", fmt.Sprintf("/proc/%d/%s", p.cmd.Process.Pid, part)), owner).Run() == nil
	}
	equal(t, "an ordinary process is open to its user", readable(plain, "environ"), true)
	for _, part := range []string{"mem", "environ", "maps"} {
		equal(t, "the vault's "+part+" is open to its user", readable(vault, part), false)
	}
	limits := string(must(os.ReadFile(fmt.Sprintf("/proc/%d/limits", vault.cmd.Process.Pid))))
	equal(t, "core dumps are off", strings.Contains(strings.Join(strings.Fields(limits), " "), "Max core file size 0 0"), true)
	check(t, run(owner, "sponsor", "list").Run())

	if os.Geteuid() == 0 { // only root can be another user
		check(t, os.Chmod(filepath.Join(home, "v"), 0o777))
		check(t, os.Chmod(filepath.Join(home, "v", "admin.sock"), 0o777))
		equal(t, "another user is refused, whatever the mode", run(stranger, "sponsor", "list").Run() != nil, true)
		eventually(t, "that is logged", func() bool { return log.has("another user was refused") })
	}
	vault.signal(syscall.SIGABRT)
	<-vault.exited
	equal(t, "a crash dumps core", vault.cmd.ProcessState.Sys().(syscall.WaitStatus).CoreDump(), false)
}

func TestAVaultLeavesOtherDirectoriesAlone(t *testing.T) {
	t.Parallel()
	g, v := start(t, setup{license: "KEYSAT"}), startVault(t)
	v.fails("choose from key_registered", "", "audit", "--kind", "anomalies")
	v.terminate()
	check(t, os.Chmod(v.dir, 0o755)) // as a copy of it may be
	v.run()
	v.dir = g.dataDir()
	v.fails("data directory of a gateway", "", v.serveArgs()...)
	v.dir = v.home
	check(t, os.Chmod(v.dir, 0o755))
	v.fails("holds other files", "", v.serveArgs()...)
	equal(t, "its mode", must(os.Stat(v.dir)).Mode().Perm(), 0o755)
}
