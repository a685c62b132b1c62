//! What is left to do when no copy of the WAL can be had.

use super::catalog::Names;
use super::cluster::Cluster;
use super::open::WalFiles;
use crate::error::Result;
use crate::logs::forecast::Forecast;

#[derive(Debug)]
pub struct LastResort {
    pub cost: ResetCost,
}

pub fn plan(_: &WalFiles, cluster: &Cluster, _: &Names, _: &Forecast) -> Result<LastResort> {
    Ok(LastResort { cost: ResetCost::of(cluster) })
}

/// What `pg_resetwal` would do to a cluster that will not start.
#[derive(Debug, Clone, Copy)]
pub enum ResetCost {
    CorruptsBackup,
    CorruptsStandby,
    /// The last shutdown was clean.
    Nothing,
    /// It drops the commits that the forecast counts as lost.
    LostCommits,
    /// As many or fewer: only `pg_control` says which of them the checkpoint has made safe.
    AtMostLostCommits,
}

impl ResetCost {
    fn of(cluster: &Cluster) -> Self {
        match cluster {
            Cluster { label: Some(_), .. } => Self::CorruptsBackup,
            Cluster { signal: Some(_), .. } => Self::CorruptsStandby,
            Cluster { control: None, .. } => Self::AtMostLostCommits,
            _ if cluster.is_shut_down() => Self::Nothing,
            _ => Self::LostCommits,
        }
    }
}
