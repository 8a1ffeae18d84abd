//! Refuses the scenarios that cannot be played, and says why.

use anyhow::{Result, bail, ensure};

use super::Scenario;
use super::events::FIRST_EVENT_ROUND;
use crate::attack::{Attack, Attacks};

/// A slower rolling restart would make a run last for days.
const MIN_RESTART_RATE: f64 = 0.001;

impl Scenario {
    pub fn validate(&self) -> Result<()> {
        for (flag, share) in [
            ("byzantine", self.byzantine),
            ("churn", self.churn),
            ("loss", self.loss),
        ] {
            ensure!(
                (0.0..1.0).contains(&share),
                "--{flag} is {share}; expected at least 0 and less than 1"
            );
        }
        ensure!(
            self.turnover > 0.0 && self.turnover.is_finite(),
            "--turnover must be a number above 0"
        );
        ensure!(
            self.honest() >= 2,
            "--nodes and --byzantine leave fewer than two honest nodes"
        );
        Attacks::from(&self.attack[..]).validate()?;
        ensure!(
            !self.attacks().has(Attack::Swap) || self.liars() >= 2,
            "the attack swap needs at least two liars"
        );
        self.validate_seeds()?;
        self.validate_events()?;
        if self.gossip_config().is_none() {
            self.validate_for_models()?;
        }
        Ok(())
    }

    fn validate_seeds(&self) -> Result<()> {
        let (seeds, lying) = (self.events.seeds, self.events.lying_seeds);
        let (honest, liars) = (self.honest(), self.liars());
        ensure!(
            seeds <= honest,
            "--seeds is {seeds}, but only {honest} nodes are honest"
        );
        ensure!(
            lying <= liars,
            "--lying-seeds is {lying}, but only {liars} nodes are liars"
        );
        ensure!(seeds + lying > 0, "--seeds and --lying-seeds are both 0");
        ensure!(
            lying == 0 || self.from_seeds || self.events.start_nodes_later(),
            "no node would ask the --lying-seeds: add --from-seeds, --rolling-restart or --joiners"
        );
        Ok(())
    }

    fn validate_events(&self) -> Result<()> {
        let events = &self.events;
        if let Some(rate) = events.rolling_restart {
            ensure!(
                rate.is_finite() && rate >= MIN_RESTART_RATE,
                "--rolling-restart is {rate}; expected at least {MIN_RESTART_RATE} nodes a round"
            );
        }
        let (deaths, rounds) = (events.deaths, self.rounds());
        let spared = events.seeds.max(1) + self.founding_victims();
        let mortal = self.honest().saturating_sub(spared);
        ensure!(
            deaths <= mortal,
            "--deaths is {deaths}, but only {mortal} honest nodes can die: seeds and victims do not"
        );
        ensure!(
            events.start_over <= rounds,
            "--rounds is {rounds}, so the run would end before --start-over has started every node"
        );
        ensure!(
            events.length(self.honest()) == 0 || rounds > FIRST_EVENT_ROUND,
            "--rounds is {rounds}, but restarts, deaths and joins begin in round {FIRST_EVENT_ROUND}"
        );
        if events.joiners > 0 {
            let needed = FIRST_EVENT_ROUND + events.joiners;
            ensure!(
                rounds >= needed,
                "--rounds is {rounds}, but the --joiners need {needed} to join"
            );
            ensure!(
                events.start_over <= FIRST_EVENT_ROUND,
                "--joiners join a formed cluster, so --start-over must end by round {FIRST_EVENT_ROUND}"
            );
        }
        Ok(())
    }

    /// Brahms and Basalt are models with no network, links, leaves or reports.
    fn validate_for_models(&self) -> Result<()> {
        ensure!(
            self.loss == 0.0 && self.delay == 1 && self.partition.is_empty(),
            "brahms and basalt run on a perfect network: leave out --loss, --delay and --partition"
        );
        let events = &self.events;
        for (flag, is_used) in [
            ("seeds", events.seeds != 1),
            ("lying-seeds", events.lying_seeds > 0),
            ("start-over", events.start_over > 0),
            ("rolling-restart", events.rolling_restart.is_some()),
            ("deaths", events.deaths > 0),
            ("joiners", events.joiners > 0),
        ] {
            ensure!(!is_used, "brahms and basalt do not support --{flag}");
        }
        if let Some(attack) = (self.attack.iter()).find(|it| Attack::ON_PROTOCOL.contains(it)) {
            let name = attack.name();
            bail!("brahms and basalt do not support the attack {name}");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_impossible_scenario_is_refused_with_its_cause() {
        for (flags, cause) in [
            ("--attack none,eclipse", "none and eclipse do not combine"),
            ("--attack pulse,sleeper", "sleeper and pulse do not combine"),
            ("--nodes 5 --attack swap", "two liars"),
            ("--nodes 10 --seeds 9", "only 8 nodes are honest"),
            ("--from-seeds --seeds 0", "both 0"),
            ("--byzantine 0 --lying-seeds 1", "only 0 nodes are liars"),
            ("--lying-seeds 1", "no node would ask"),
            ("--start-over 10", "--from-seeds"),
            (
                "--from-seeds --start-over 10 --rounds 9",
                "would end before",
            ),
            ("--crash", "--rolling-restart"),
            ("--rolling-restart 0", "at least 0.001"),
            ("--rolling-restart NaN", "at least 0.001"),
            ("--nodes 10 --deaths 8", "only 7 honest nodes can die"),
            ("--deaths 1 --rounds 200", "begin in round 200"),
            ("--joiners 20 --rounds 210", "need 220"),
            (
                "--joiners 1 --from-seeds --start-over 300",
                "formed cluster",
            ),
            ("--sampler basalt --deaths 1", "support --deaths"),
            ("--sampler brahms --attack hold-links", "attack hold-links"),
        ] {
            let error = Scenario::from_flags(flags).expect_err(flags).to_string();
            assert!(error.contains(cause), "{flags}: {error}");
        }
    }

    #[test]
    fn by_default_a_run_outlasts_its_events() {
        let rounds = |flags| Scenario::from_flags(flags).unwrap().rounds();
        assert_eq!(rounds("--deaths 30"), 1500);
        assert_eq!(rounds("--rolling-restart 0.25"), 200 + 3200 + 1 + 300);
        assert_eq!(rounds("--from-seeds --start-over 2000"), 2 * 2300);
    }
}
