AWSTemplateFormatVersion: "2010-09-09"
Description: >-
  A cdcnet cluster as in "FLCD: A Flexible Low Complexity Design of Coded Distributed Computing"
  (arXiv 2008.05631): a master and K workers.

Parameters:
  Workers:
    Type: Number
    Default: 16
    MinValue: 1
    MaxValue: 256
  InstanceType:
    Type: String
    Default: t2.large
  DiskGiB:
    Type: Number
    Default: 40
    MinValue: 10
  KeyName:
    Type: AWS::EC2::KeyPair::KeyName
  Vpc:
    Type: AWS::EC2::VPC::Id
  Subnet:
    Type: AWS::EC2::Subnet::Id
    Description: A subnet of that VPC that gives its instances public addresses.
  AdminCidr:
    Type: String
    Description: Where SSH to the master may come from, like 203.0.113.7/32.
    AllowedPattern: ^(\d{1,3}\.){3}\d{1,3}/\d{1,2}$
  Image:
    Type: AWS::SSM::Parameter::Value<AWS::EC2::Image::Id>
    Default: /aws/service/canonical/ubuntu/server/24.04/stable/current/amd64/hvm/ebs-gp3/ami-id

Resources:
  ClusterGroup:
    Type: AWS::EC2::SecurityGroup
    Properties:
      GroupDescription: cdcnet nodes
      VpcId: !Ref Vpc

  MeshIngress:
    Type: AWS::EC2::SecurityGroupIngress
    Properties:
      Description: cdcnetd, within the group only
      GroupId: !GetAtt ClusterGroup.GroupId
      SourceSecurityGroupId: !GetAtt ClusterGroup.GroupId
      IpProtocol: tcp
      FromPort: 7460
      ToPort: 7460

  AnsibleIngress:
    Type: AWS::EC2::SecurityGroupIngress
    Properties:
      Description: SSH from the master, for the playbook
      GroupId: !GetAtt ClusterGroup.GroupId
      SourceSecurityGroupId: !GetAtt AdminGroup.GroupId
      IpProtocol: tcp
      FromPort: 22
      ToPort: 22

  AdminGroup:
    Type: AWS::EC2::SecurityGroup
    Properties:
      GroupDescription: SSH to the cdcnet master
      VpcId: !Ref Vpc
      SecurityGroupIngress:
        - IpProtocol: tcp
          FromPort: 22
          ToPort: 22
          CidrIp: !Ref AdminCidr

  Node:
    Type: AWS::EC2::LaunchTemplate
    Properties:
      LaunchTemplateData:
        ImageId: !Ref Image
        InstanceType: !Ref InstanceType
        KeyName: !Ref KeyName
        SecurityGroupIds: [!GetAtt ClusterGroup.GroupId]
        MetadataOptions:
          HttpTokens: required
        BlockDeviceMappings:
          - DeviceName: /dev/sda1
            Ebs:
              VolumeType: gp3
              VolumeSize: !Ref DiskGiB
              Encrypted: true

  Master:
    Type: AWS::EC2::Instance
    Properties:
      LaunchTemplate:
        LaunchTemplateId: !Ref Node
        Version: !GetAtt Node.LatestVersionNumber
      SubnetId: !Ref Subnet
      SecurityGroupIds: [!GetAtt ClusterGroup.GroupId, !GetAtt AdminGroup.GroupId]
      Tags:
        - Key: Name
          Value: !Sub ${AWS::StackName}-master

  WorkerGroup:
    Type: AWS::AutoScaling::AutoScalingGroup
    Properties:
      LaunchTemplate:
        LaunchTemplateId: !Ref Node
        Version: !GetAtt Node.LatestVersionNumber
      MinSize: !Ref Workers
      MaxSize: !Ref Workers
      VPCZoneIdentifier: [!Ref Subnet]
      Tags:
        - Key: Name
          Value: !Sub ${AWS::StackName}-worker
          PropagateAtLaunch: true

Outputs:
  MasterPublicAddress:
    Value: !GetAtt Master.PublicIp
  MasterAddress:
    Value: !GetAtt Master.PrivateIp
